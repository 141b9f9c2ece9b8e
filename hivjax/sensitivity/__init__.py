"""Which parameters matter: local elasticities and global indices, one file per method."""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach(__name__, submodules=["estimators"])
