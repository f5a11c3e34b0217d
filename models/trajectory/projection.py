"""Between degrees on the ellipsoid and metres on a plane."""

import numpy as np

from statespace.extend import import_extra


class Plane:
    """A stereographic map centred on some fixes.

    It keeps angles, has no seam at the date line or the poles, and stretches by 0.15% at 500 km from the centre.
    """

    def __init__(self, lat: np.ndarray, lon: np.ndarray) -> None:
        pyproj = import_extra("pyproj", "gps")
        phi, lam = np.radians(lat), np.radians(lon)
        x, y, z = np.nanmean([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=1)
        self.lat, self.lon = float(np.degrees(np.arctan2(z, np.hypot(x, y)))), float(np.degrees(np.arctan2(y, x)))
        self._map = pyproj.Proj(proj="stere", lat_0=self.lat, lon_0=self.lon, ellps="WGS84")
        self._earth = pyproj.Geod(ellps="WGS84")

    def positions(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """Metres east and north, a row each; NaN where the position is."""
        meters = np.column_stack(self._map(lon.tolist(), lat.tolist()))
        return np.where(np.isfinite(meters), meters, np.nan)

    def degrees(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Latitudes and longitudes."""
        lon, lat = self._map(*positions.T.tolist(), inverse=True)
        return np.array(lat), np.array(lon)

    def velocities(self, lat: np.ndarray, lon: np.ndarray, speed: np.ndarray, bearing: np.ndarray) -> np.ndarray:
        """Velocities on the plane, whose north turns from true north away from the centre."""
        ahead_lon, ahead_lat, _ = self._earth.fwd(lon.tolist(), lat.tolist(), bearing.tolist(), [1.0] * len(lat))
        heading = self.positions(np.array(ahead_lat), np.array(ahead_lon)) - self.positions(lat, lon)
        return np.where(speed[:, None] == 0, 0.0, speed[:, None] * heading)

    def describe(self, states: np.ndarray, sd: np.ndarray) -> dict[str, np.ndarray]:
        """The columns of a track, from rows of a position and a velocity, and the position's standard deviations."""
        motion = self.speeds_and_bearings(states[:, :2], states[:, 2:])
        names = "lat", "lon", "east", "north", "speed", "bearing", "sd_east", "sd_north"
        return dict(zip(names, (*self.degrees(states[:, :2]), *states.T[:2], *motion, *sd.T), strict=True))

    def speeds_and_bearings(self, positions: np.ndarray, velocities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of ``velocities``. What does not move has the bearing zero."""
        size = np.hypot(*velocities.T)
        heading = velocities / np.where(size > 0, size, 1.0)[:, None]
        (lat, lon), (ahead_lat, ahead_lon) = self.degrees(positions), self.degrees(positions + heading)
        bearing, _, meters = self._earth.inv(*(x.tolist() for x in (lon, lat, ahead_lon, ahead_lat)))
        return size * meters, np.where(size > 0, np.array(bearing) % 360, 0.0)


class Flat(Plane):
    """For a log in metres with no map. Its north stands for the latitude, and its east for the longitude."""

    def __init__(self, lat: np.ndarray, lon: np.ndarray) -> None:
        self.lat, self.lon = float(np.nanmean(lat)), float(np.nanmean(lon))

    def positions(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        return np.c_[lon - self.lon, lat - self.lat]

    def degrees(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return positions[:, 1] + self.lat, positions[:, 0] + self.lon

    def velocities(self, lat: np.ndarray, lon: np.ndarray, speed: np.ndarray, bearing: np.ndarray) -> np.ndarray:
        heading = np.c_[np.sin(np.radians(bearing)), np.cos(np.radians(bearing))]
        return np.where(speed[:, None] == 0, 0.0, speed[:, None] * heading)

    def speeds_and_bearings(self, positions: np.ndarray, velocities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.hypot(*velocities.T), np.degrees(np.arctan2(*velocities.T)) % 360
