"""The toolkit for plugins.

Each module is a topic, and every name can also be imported from here.
"""

from quietmc.kit import (
    arguments,
    declaring,
    diffusions,
    earlier,
    families,
    graph,
    integrals,
    laws,
    methods,
    programs,
    regression,
    sampling,
    stopping,
    techniques,
)
from quietmc.kit.arguments import *  # noqa: F403
from quietmc.kit.declaring import *  # noqa: F403
from quietmc.kit.diffusions import *  # noqa: F403
from quietmc.kit.earlier import *  # noqa: F403
from quietmc.kit.families import *  # noqa: F403
from quietmc.kit.graph import *  # noqa: F403
from quietmc.kit.integrals import *  # noqa: F403
from quietmc.kit.laws import *  # noqa: F403
from quietmc.kit.methods import *  # noqa: F403
from quietmc.kit.programs import *  # noqa: F403
from quietmc.kit.regression import *  # noqa: F403
from quietmc.kit.sampling import *  # noqa: F403
from quietmc.kit.stopping import *  # noqa: F403
from quietmc.kit.techniques import *  # noqa: F403

__all__ = []
__all__ += graph.__all__
__all__ += programs.__all__
__all__ += sampling.__all__
__all__ += laws.__all__
__all__ += integrals.__all__
__all__ += diffusions.__all__
__all__ += techniques.__all__
__all__ += methods.__all__
__all__ += regression.__all__
__all__ += families.__all__
__all__ += stopping.__all__
__all__ += declaring.__all__
__all__ += arguments.__all__
__all__ += earlier.__all__
