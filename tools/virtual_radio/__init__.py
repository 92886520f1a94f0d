"""Radios that exist only in software, beneath the real SoapySDR and libiio. See docs/virtual-radios.md."""
