"""The form on disk of all that a daemon stores, and the migrations of earlier versions."""
