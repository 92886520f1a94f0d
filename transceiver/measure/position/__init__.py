"""Where the station was: live from gpsd, or from an NMEA or GPX track."""
