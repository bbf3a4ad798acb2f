"""Q-DSGD: quantized decentralized SGD, a baseline of Reisizadeh et al. (2019)."""

from qtdsgd.algorithms.quantimed import QuanTimed
from qtdsgd.common.catalog import About

ABOUT = About("Q-DSGD", "#009E73", "-.", "^")


class QDsgd(QuanTimed):
    """QuanTimed-DSGD's rule on fixed batches."""

    batching = "fixed"
