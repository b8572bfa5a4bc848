"""The traces that one layer gives on its faces. Nothing here knows the physics."""
