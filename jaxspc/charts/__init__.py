"""Each chart is defined in a file of its own, and exported here."""

from jaxspc.charts.adaptive_cusum import AdaptiveCusum
from jaxspc.charts.adaptive_ewma import AdaptiveEwma
from jaxspc.charts.base import Chart
from jaxspc.charts.crosier import CrosierCusum
from jaxspc.charts.cusum import Cusum
from jaxspc.charts.cusum_pair import CusumPair
from jaxspc.charts.dual_cusum import DualCusum
from jaxspc.charts.dynamics import Recursion
from jaxspc.charts.ewma import Ewma
from jaxspc.charts.ewma_band import EwmaBand
from jaxspc.charts.hotelling import Hotelling
from jaxspc.charts.individuals import Individuals
from jaxspc.charts.joint import Joint
from jaxspc.charts.log_ewma import LogEwma
from jaxspc.charts.mcusum import Mcusum
from jaxspc.charts.mewma import Mewma
from jaxspc.charts.power_ewma import PowerEwma
from jaxspc.charts.randomised import Randomised
from jaxspc.charts.risk_adjusted import RiskAdjustedCusum
from jaxspc.charts.shewhart import Shewhart
from jaxspc.charts.shewhart_band import ShewhartBand
from jaxspc.charts.shewhart_cusum import ShewhartCusum
from jaxspc.charts.shiryaev_roberts import ShiryaevRoberts
from jaxspc.charts.siegmund import siegmund_arl, siegmund_h
from jaxspc.charts.vector_recursion import VectorRecursion
from jaxspc.charts.vsi import Vsi

__all__ = [
    "AdaptiveCusum",
    "AdaptiveEwma",
    "Chart",
    "CrosierCusum",
    "Cusum",
    "CusumPair",
    "DualCusum",
    "Ewma",
    "EwmaBand",
    "Hotelling",
    "Individuals",
    "Joint",
    "LogEwma",
    "Mcusum",
    "Mewma",
    "PowerEwma",
    "Randomised",
    "Recursion",
    "RiskAdjustedCusum",
    "Shewhart",
    "ShewhartBand",
    "ShewhartCusum",
    "ShiryaevRoberts",
    "VectorRecursion",
    "Vsi",
    "siegmund_arl",
    "siegmund_h",
]
