"""The shapes that data come in, each read into rows of events and sizes."""
