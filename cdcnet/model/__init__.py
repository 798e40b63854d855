"""The plain types that messages and manifests carry."""
