"""Where records come from and where they go: files, S3 and datasets."""
