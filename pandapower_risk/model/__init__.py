"""The parts of which every study is stated, each as columns and rows of one LP."""
