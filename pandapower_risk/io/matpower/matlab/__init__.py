"""The part of MATLAB that case files use, interpreted on arrays. It can reach no file and no other code."""
