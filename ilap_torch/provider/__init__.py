"""The live interface: the caller's ids in, offers out."""

from ilap_torch.provider._details import detailed_offer
from ilap_torch.provider._evaluation import evaluate
from ilap_torch.provider._pacer import Pacer
from ilap_torch.provider._provider import Provider
from ilap_torch.provider._types import Offers, Prediction, Rewards, Served

__all__ = ["Offers", "Pacer", "Prediction", "Provider", "Rewards", "Served", "detailed_offer", "evaluate"]
