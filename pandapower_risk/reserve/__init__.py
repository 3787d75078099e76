"""Reserve by rule: products that units offer, and requirements that count them. It is a further part."""
