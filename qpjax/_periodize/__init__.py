"""The periodised point source: near copies, proxies and Rayleigh series."""
