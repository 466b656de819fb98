"""The live interface: the caller's ids in, offers out."""

from ilap_torch.provider._backtest import Backtest, backtest, held_back, judged_offers
from ilap_torch.provider._details import detailed_offer, offers_in
from ilap_torch.provider._evaluation import evaluate
from ilap_torch.provider._pacer import Pacer
from ilap_torch.provider._provider import Provider
from ilap_torch.provider._types import Offers, Prediction, Rewards, Served

__all__ = [
    "Backtest",
    "Offers",
    "Pacer",
    "Prediction",
    "Provider",
    "Rewards",
    "Served",
    "backtest",
    "detailed_offer",
    "evaluate",
    "held_back",
    "judged_offers",
    "offers_in",
]
