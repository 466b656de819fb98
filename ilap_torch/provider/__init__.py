"""This package is the live interface: it takes the caller's ids, and gives offers."""

from ilap_torch.provider._backtest import Backtest, backtest, held_back, judged_offers
from ilap_torch.provider._details import detailed_offer, offers_in
from ilap_torch.provider._evaluation import evaluate
from ilap_torch.provider._intake import WILDEST
from ilap_torch.provider._pacer import Pacer
from ilap_torch.provider._provider import Provider
from ilap_torch.provider._serving import Scores, next_scores, redescribe
from ilap_torch.provider._types import Offers, Prediction, Rewards, Served

__all__ = [
    "WILDEST",
    "Backtest",
    "Offers",
    "Pacer",
    "Prediction",
    "Provider",
    "Rewards",
    "Scores",
    "Served",
    "backtest",
    "detailed_offer",
    "evaluate",
    "held_back",
    "judged_offers",
    "next_scores",
    "offers_in",
    "redescribe",
]
