"""The fusion centre as a lifecycle node."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from typing import Any

from lifecycle_msgs.srv import ChangeState
from rclpy.lifecycle import LifecycleNode, LifecycleState, TransitionCallbackReturn
from rclpy.subscription import Subscription
from std_srvs.srv import Trigger

from permfusion_ros.core.centres import AnyCentre, make_centre
from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.fuser import DEFAULT_BATCH_SIZE, DEFAULT_METHOD, METHODS, PRIORS
from permfusion_ros.core.readings.centre import DEFAULT_LATENESS, MAX_LATENESS
from permfusion_ros.formats.output import check_output
from permfusion_ros.formats.prior_file import load_prior, save_prior
from permfusion_ros.nodes.diagnostics import Diagnostics, Status
from permfusion_ros.nodes.ending import declare_linger
from permfusion_ros.nodes.fusion_rig import Rig, make_rig
from permfusion_ros.nodes.navsat import read_datum
from permfusion_ros.nodes.parameters import Parameters, declare_model, model_of
from permfusion_ros.nodes.polling import unpolled

SUCCESS = TransitionCallbackReturn.SUCCESS


class FusionNode(LifecycleNode):
    """Configured, it has a model and its publishers. Active, it also listens."""

    def __init__(self) -> None:
        super().__init__("fusion_node")
        self._rig: Rig | None = None
        self._failure: Exception | None = None  # of the last transition
        self._settings = settings = Parameters(self, self._on_parameter)
        self._declare_parameters()
        Diagnostics(self, settings, self._examine)
        settings.log()
        self._serve("~/reset", self._reset)
        self._serve("~/reset_prior", self._reset_prior)
        self._serve("~/save_prior", self._save_prior)
        self._refuse_invalid_transitions()
        if settings["autostart"]:
            for transition in (self.trigger_configure, self.trigger_activate):
                transition()
                if self._failure:
                    raise self._failure

    @property
    def subscriptions(self) -> Iterator[Subscription]:
        """Those that the executor is to watch."""
        return unpolled(super().subscriptions)

    def _declare_parameters(self) -> None:
        declare = self._settings.declare
        declare_model(self._settings)
        declare("method", DEFAULT_METHOD, "How to fuse. May change while running.", choices=METHODS)
        declare("prior", "learn", "Keep the model's prior, or learn from it on.", choices=PRIORS)
        declare("batch_size", DEFAULT_BATCH_SIZE, "Steps a batch of learning.", limits=(1, 100_000))
        declare("forgetting", 0.0, "The least weight of a new batch.", limits=(0.0, 1.0))
        declare("prior_file", "", "The learned prior: loaded if it exists, and saved at the end.")
        declare(
            "timeout",
            0.0,
            "Seconds to wait for a step's missing packets; 0 is three periods.",
            limits=(0.0, 3600.0),
        )
        declare(
            "lateness",
            DEFAULT_LATENESS,
            "Seconds by which a reading may come late, and still be put in its place.",
            limits=(0.0, MAX_LATENESS),
        )
        declare("publish_tf", False, "Broadcast the pose on /tf; for a rig in map, as map to odom.")
        declare("odom_frame", "", "The frame of the robot's own odometry; empty is odom.")
        declare(
            "transform_tolerance",
            0.0,
            "Seconds by which map to odom is stamped ahead; 0 is two periods and 0.1 s.",
            limits=(0.0, 60.0),
        )
        declare("datum", "", "'latitude, longitude, altitude', in the model's place. May change.")
        declare("republish", False, "Publish each packet on senders/NAME, by its inferred sender.")
        declare("autostart", True, "Configure and activate at once, with no lifecycle manager.")
        declare_linger(self._settings)

    def on_configure(self, state: LifecycleState) -> TransitionCallbackReturn:
        return self._attempt(self._configure)

    def on_activate(self, state: LifecycleState) -> TransitionCallbackReturn:
        return self._attempt(self._activate)

    def on_deactivate(self, state: LifecycleState) -> TransitionCallbackReturn:
        return self._attempt(self._deactivate)

    def on_cleanup(self, state: LifecycleState) -> TransitionCallbackReturn:
        return self._attempt(self._clean_up)

    def on_shutdown(self, state: LifecycleState) -> TransitionCallbackReturn:
        self._attempt(self._clean_up)
        return SUCCESS

    def close(self) -> None:
        """The process is ending, and so may its senders'."""
        if self._rig:
            self._rig.outlast_senders(self._settings["linger"])
        self._clean_up()

    def _clean_up(self) -> None:
        """Publishes the open steps, saves the prior and lets go of the rig."""
        self._deactivate()
        if self._rig:
            if self._settings["prior_file"] and self._settings["prior"] == "learn":
                self.get_logger().info(self._save_prior(self._rig))
            self._rig.close()
            self._rig = None

    def _attempt(self, transition: Callable[[], None]) -> TransitionCallbackReturn:
        """rclpy would swallow a transition's exception without a word."""
        self._failure = None
        try:
            transition()
        except Exception as error:
            self._failure = error
            if self.executor:  # otherwise the node is starting, and ends with this error
                self.get_logger().error(str(error))
            return TransitionCallbackReturn.FAILURE
        return SUCCESS

    def _configure(self) -> None:
        settings = self._settings
        model = model_of(settings)
        centre = make_centre(
            model,
            method=settings["method"],
            prior=settings["prior"],
            batch_size=settings["batch_size"],
            forgetting=settings["forgetting"],
            timeout=settings["timeout"] or None,
            lateness=settings["lateness"],
        )
        if settings["prior_file"]:
            self._load_prior(centre)
        datum, rig = read_datum(settings["datum"]), make_rig(self, centre, settings)
        try:
            if datum:
                rig.set_datum(datum)
        except PermfusionError:
            rig.close()
            raise
        self._rig = rig
        self.get_logger().info(
            f"{len(model.states)} states, {self._rig.description}, "
            f"a step every {model.period:g} s, model_id {model.model_id}"
        )

    def _activate(self) -> None:
        assert self._rig
        self._rig.activate()

    def _deactivate(self) -> None:
        if self._rig:
            self._rig.deactivate()

    def _on_parameter(self, name: str, value: Any) -> None:
        if name in ("autostart", "diagnostics_period", "log_silence"):
            raise PermfusionError(f"{name} is read only when the node starts")
        if name == "datum" and (datum := read_datum(value)) and self._rig:
            self._rig.set_datum(datum)
        elif self._rig and name == "method":
            self._rig.centre.fuser.method = value
        elif self._rig:
            raise PermfusionError(f"{name} can change only while the node is unconfigured")
        self.get_logger().info(f"{name}: {value!r}")

    def _examine(self) -> Status:
        if self._rig and (status := self._rig.status()):
            return status
        state = "inactive" if self._rig else "not configured"
        reason = f": {self._failure}" if self._failure else "; waiting for a lifecycle transition"
        return Status(state, warnings={"lifecycle": state + reason})

    def _serve(self, name: str, action: Callable[[Rig], str]) -> None:
        def respond(_request: Any, response: Any) -> Any:
            try:
                if self._rig is None:
                    raise PermfusionError("the node is not configured")
                response.success, response.message = True, action(self._rig)
            except PermfusionError as error:
                response.success, response.message = False, str(error)
            self.get_logger().info(f"{name[2:]}: {response.message}")
            return response

        self.create_service(Trigger, name, respond)

    def _reset(self, rig: Rig) -> str:
        rig.reset()
        return "forgot the past steps, and kept the learned prior"

    def _reset_prior(self, rig: Rig) -> str:
        rig.centre.fuser.prior.reset()
        return "went back to the model's prior"

    def _save_prior(self, rig: Rig) -> str:
        if not self._settings["prior_file"]:
            raise PermfusionError("there is no file to save to; set the parameter prior_file")
        save_prior(self._prior_path(), rig.centre.fuser.prior.snapshot())
        return f"saved the prior to {self._prior_path()}"

    def _load_prior(self, centre: AnyCentre) -> None:
        path = self._prior_path()
        if self._settings["prior"] == "learn" and not os.path.exists(path):
            check_output(path, force=False)  # now, and not when there is something to lose
            return
        snapshot = load_prior(path)
        try:
            centre.fuser.prior.restore(snapshot)
        except PermfusionError as error:
            raise PermfusionError(f"{path}: {error}") from None
        self.get_logger().info(f"loaded the prior from {path}")

    def _prior_path(self) -> str:
        return str(os.path.expanduser(self._settings["prior_file"]))

    def _refuse_invalid_transitions(self) -> None:
        """rclpy lets a request such as `configure` to an active node end the process."""
        service = next(service for service in self.services if service.srv_type is ChangeState)
        change_state = service.callback

        def guarded(request: Any, response: Any) -> Any:
            try:
                return change_state(request, response)
            except RuntimeError:
                self.get_logger().warning(f"refused the transition {request.transition.id}")
                return response

        service.callback = guarded
