"""All the tables of a `Result`, as the report sees them."""

from fmflcm.extensions.adaptive.adaptive_members import AdaptiveMembers
from fmflcm.extensions.averages.average_members import AverageMembers
from fmflcm.extensions.effects import EffectMembers
from fmflcm.extensions.membership.log_odds import MembershipMembers
from fmflcm.extensions.space.spatial_findings import SpatialMembers
from fmflcm.extensions.switching.switching_members import SwitchingMembers
from fmflcm.extensions.validation.worst_fits import WorstFitMembers


class ExtendedTables(
    AdaptiveMembers,
    AverageMembers,
    EffectMembers,
    MembershipMembers,
    SpatialMembers,
    SwitchingMembers,
    WorstFitMembers,
):
    """A type for annotations. The object behind it is always a `Result`."""
