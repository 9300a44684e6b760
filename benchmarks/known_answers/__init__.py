"""Problems of every family that are built backwards from their answers."""
