"""The verdict on a cost with a penalty or a projection."""
