"""The message classes, where no `colcon build` has put the generated `msg` in this module's place.

Importing it builds the bindings if need be, and replaces it with the generated package.
"""

from typing import TYPE_CHECKING, Any

from permfusion_ros.bindings import import_messages

if TYPE_CHECKING:

    def __getattr__(name: str) -> Any: ...


import_messages()
