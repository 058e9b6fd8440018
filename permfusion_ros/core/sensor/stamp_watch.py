"""Names what is wrong with a sensor's stamps, by holding them against the times of arrival."""

from __future__ import annotations

from permfusion_ros.core.rig.grid import LONGEST_DELAY, counts_from_boot

_CONFIRMATIONS = 3  # readings
_LASTING = 2 * 10**9  # ns; a backlog or a coarse clock is over sooner
_STUCK_READINGS = 100  # with no time of arrival; more than one scan of beacons gives


class StampWatch:
    """`patience` is how many seconds a reading may take to arrive, and still be of use."""

    def __init__(self, name: str, patience: float, mend: str) -> None:
        self.found: dict[str, str] = {}  # by fault, over the whole run
        self.fault = ""  # the present one
        self._name = name
        self._patience = patience * 1e9
        self._mend = mend
        self._stamp: int | None = None
        self._repeats = self._first_arrival = 0  # of that stamp
        self._loop_lag = 0  # of stamps that have started again, which is no delay
        self._suspicion = ""
        self._run = self._since = 0  # of that suspicion

    def note(self, stamp: int, arrival: int | None) -> None:
        """Take a reading's stamp and time of arrival, in nanoseconds."""
        if arrival is not None and self._stamp is not None and stamp < self._stamp - _LASTING:
            self._loop_lag = arrival - stamp
        if stamp != self._stamp:
            self._stamp, self._repeats, self._first_arrival = stamp, 0, arrival or 0
        else:
            self._repeats += 1
            if self._is_stuck(arrival):
                self._report("stuck_stamp", stamp, 0)
                return
        suspicion = "" if arrival is None else self._suspect(stamp, arrival)
        if suspicion != self._suspicion or self.fault == "stuck_stamp":
            self._suspicion, self._run, self._since, self.fault = suspicion, 0, arrival or 0, ""
        if suspicion and arrival is not None and not self._repeats:
            self._run += 1
            if self._run >= _CONFIRMATIONS and arrival - self._since >= _LASTING:
                self._report(suspicion, stamp, arrival - stamp)

    def alerts(self) -> dict[str, str]:
        """What is wrong now."""
        return {self.fault: self.found[self.fault]} if self.fault else {}

    def _is_stuck(self, arrival: int | None) -> bool:
        if arrival is None:
            return self._repeats >= _STUCK_READINGS
        return self._repeats >= _CONFIRMATIONS and arrival - self._first_arrival >= _LASTING

    def _suspect(self, stamp: int, arrival: int) -> str:
        lag = arrival - stamp
        if abs(lag) <= LONGEST_DELAY:
            if min(abs(lag), abs(lag - self._loop_lag)) <= self._patience:
                return ""
            return "delay" if lag > 0 else "ahead"
        # Any other clock is no fault of one sensor: a bag that is played again has it for all.
        return "boot" if counts_from_boot(stamp, arrival) else ""

    def _report(self, fault: str, stamp: int, lag: int) -> None:
        if fault == self.fault:
            return
        name, seconds = self._name, f"{abs(lag) / 1e9:.2g} s"
        self.fault = fault
        self.found[fault] = {
            "stuck_stamp": f"the stamp of {name} is stuck at {stamp / 1e9:.3f} s while its "
            "messages keep coming; have its driver stamp each one, or leave the stamp at zero",
            "delay": f"the readings of {name} arrive with a delay of {seconds} after their "
            f"stamps; {self._mend}, or check that its clock is not behind",
            "ahead": f"the stamps of {name} are {seconds} ahead of their arrival; synchronise "
            "its clock",
            "boot": f"the stamps of {name} count from boot or in simulated time "
            f"({stamp / 1e9:.0f} s), while the clock tells the date; have its driver stamp in ROS "
            "time, or set use_sim_time",
        }[fault]
