"""Which parameters matter: local elasticities and global indices, one file per method."""
