"""From an image to a first segmentation: hide the writing, cut out many candidates, score them, and keep the best."""
