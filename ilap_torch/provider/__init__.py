"""The live interface: the caller's ids in, offers out."""

from ilap_torch.provider._provider import Offers, Prediction, Provider, Rewards

__all__ = ["Offers", "Prediction", "Provider", "Rewards"]
