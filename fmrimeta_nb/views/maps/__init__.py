"""What the views of all thresholded maps share."""
