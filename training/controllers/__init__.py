"""For each environment, a risk-averse controller whose model is not the truth."""

from collections.abc import Callable

from training.controllers.battery import BatteryController
from training.controllers.controller import Controller
from training.controllers.drone import DroneController
from training.controllers.pendulum import PendulumController

CONTROLLERS: dict[str, Callable[[], Controller]] = {
    "drone": DroneController,
    "battery": BatteryController,
    "pendulum": PendulumController,
}
