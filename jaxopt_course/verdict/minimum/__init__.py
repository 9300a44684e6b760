"""The verdict on a minimum that was found with gradients: stop, certify, rescue."""
