"""The ranking model that is one thresholded SVD."""
