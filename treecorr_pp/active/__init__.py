"""Active labeling: which object to label next, and when to stop. See docs/active.md."""

from ._campaign import Campaign
from ._estimate import Estimate

__all__ = ["Campaign", "Estimate"]
