"""Plans for ridges with corners: their sections, their panels and the settings that follow."""
