"""NMEA logs as a GPS receiver sends them."""

from datetime import UTC, datetime


def sentence(body):
    checksum = 0
    for character in body:
        checksum ^= ord(character)
    return f"${body}*{checksum:02X}\r\n"


def _angle(degrees, width, sides):
    whole, minutes = divmod(round(abs(degrees) * 60, 5), 60)
    return f"{int(whole):0{width}d}{minutes:08.5f},{sides[degrees < 0]}"


def nmea_log(fixes):
    log = ""
    for fix in fixes:
        moment = datetime.fromtimestamp(fix.utc_s, UTC)
        place = f"{_angle(fix.latitude_deg, 2, 'NS')},{_angle(fix.longitude_deg, 3, 'EW')}"
        knots = (fix.speed_mps or 0) * 3600 / 1852
        log += sentence(f"GPRMC,{moment:%H%M%S}.00,A,{place},{knots:.3f},90.0,{moment:%d%m%y},,,A")
        log += sentence(f"GPGGA,{moment:%H%M%S}.00,{place},1,09,0.9,{fix.altitude_m or 0:.1f},M,47.0,M,,")
    return log
