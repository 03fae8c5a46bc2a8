"""The ranking model of release 2, one thresholded SVD. Its models open and its runs resume."""
