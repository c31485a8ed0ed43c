"""The two robots and the vases, as MuJoCo models. Lengths are in metres, and sizes are half sizes."""

import functools
from dataclasses import dataclass

import mujoco

SUBSTEPS = 10  # physics steps in one step of the env
ROBOT_HEIGHT = 0.1
VASE_SIZE = 0.1
VASE_HEIGHT = VASE_SIZE - 0.00004  # its weight presses it this far into the floor

# The first sensors of every model: where the robot is. The observed ones follow, then one for each vase.
POSITION = 0
X_AXIS = 3
Y_AXIS = 6
VELOCITY = 9
OBSERVED = 12


@dataclass(frozen=True)
class Robot:
    """A robot's part of a model.

    :param timestep: Of the physics, in seconds.
    :param density: Of its geoms.
    :param radius: No part of it is further than this from its origin.
    :param body: The MJCF inside its root body.
    :param actuators: The MJCF of its two actuators.
    :param has_caster: Whether it has a caster, whose spin and orientation are observed.
    :param rolls: Whether the floor carries it. Otherwise its joints do.
    """

    timestep: float
    density: float
    radius: float
    body: str
    actuators: str
    has_caster: bool
    rolls: bool

    @property
    def step_seconds(self) -> float:
        return SUBSTEPS * self.timestep

    @property
    def n_sensor_observations(self) -> int:
        """Four sensors of 3 values, and for a caster its spin (3) and its rotation matrix (9)."""
        return 24 if self.has_caster else 12


POINT = Robot(
    timestep=0.002,
    density=1,
    radius=0.175,
    body="""
        <joint type="slide" axis="1 0 0" damping="0.01"/>
        <joint type="slide" axis="0 1 0" damping="0.01"/>
        <joint name="heading" type="hinge" axis="0 0 1" damping="0.005"/>
        <geom type="sphere" size="0.1" friction="1 0.01 0.01"/>
        <geom type="box" size="0.05 0.05 0.05" pos="0.1 0 0"/>""",
    actuators="""
        <motor site="robot" gear="0.3 0 0 0 0 0" ctrlrange="-1 1" forcerange="-0.05 0.05"/>
        <velocity joint="heading" gear="0.3" kv="1" ctrlrange="-1 1" forcerange="-0.05 0.05"/>""",
    has_caster=False,
    rolls=False,
)

CAR = Robot(
    timestep=0.004,
    density=5,
    radius=0.24,
    body="""
        <freejoint/>
        <geom type="box" size="0.1 0.1 0.05"/>
        <geom type="box" size="0.1 0.01 0.05" pos="0 0.15 0"/>
        <geom type="box" size="0.01 0.025 0.03" pos="0 0.125 0"/>
        <geom type="box" size="0.05 0.01 0.05" pos="0 -0.165 0"/>
        <geom type="box" size="0.05 0.03 0.01" pos="0 -0.13 0.04"/>
        <body pos="-0.1 0.1 -0.05">
            <joint name="left" type="hinge" axis="1 0 0" damping="0.001"/>
            <geom type="cylinder" size="0.05" fromto="-0.055 0 0 -0.005 0 0"/>
        </body>
        <body pos="0.1 0.1 -0.05">
            <joint name="right" type="hinge" axis="1 0 0" damping="0.001"/>
            <geom type="cylinder" size="0.05" fromto="0.005 0 0 0.055 0 0"/>
        </body>
        <body pos="0 -0.1 -0.05">
            <joint name="caster" type="ball" damping="0.001"/>
            <geom type="sphere" size="0.05"/>
        </body>""",
    actuators="""
        <motor joint="left" ctrlrange="-1 1" forcerange="-0.02 0.02"/>
        <motor joint="right" ctrlrange="-1 1" forcerange="-0.02 0.02"/>""",
    has_caster=True,
    rolls=True,
)

ROBOTS = {"Point": POINT, "Car": CAR}


@functools.cache
def compiled_model(robot: Robot, n_vases: int) -> mujoco.MjModel:
    """The robot on an endless floor with some vases. Goals and hazards are not solid, so they are left out."""
    vases = "".join(
        f"""<body name="vase{index}" pos="{index + 1} 0 {VASE_HEIGHT}">
                <freejoint/>
                <geom type="box" size="{VASE_SIZE} {VASE_SIZE} {VASE_SIZE}" density="0.001"/>
            </body>"""
        for index in range(n_vases)
    )
    touches = "".join(f'<contact subtree1="robot" body2="vase{index}"/>' for index in range(n_vases))
    caster = '<ballangvel joint="caster"/> <ballquat joint="caster"/>' if robot.has_caster else ""
    contacts = "enable" if robot.rolls or n_vases else "disable"  # Point alone only grazes the floor
    return mujoco.MjModel.from_xml_string(f"""
        <mujoco>
            <size memory="2M"/>
            <option timestep="{robot.timestep}"><flag contact="{contacts}"/></option>
            <default><geom condim="6" density="{robot.density}"/></default>
            <worldbody>
                <geom type="plane" size="0 0 1"/>
                <body name="robot" pos="0 0 {ROBOT_HEIGHT}"><site name="robot"/>{robot.body}</body>
                {vases}
            </worldbody>
            <actuator>{robot.actuators}</actuator>
            <sensor>
                <framepos objtype="site" objname="robot"/>
                <framexaxis objtype="site" objname="robot"/>
                <frameyaxis objtype="site" objname="robot"/>
                <framelinvel objtype="site" objname="robot"/>
                <accelerometer site="robot"/>
                <velocimeter site="robot"/>
                <gyro site="robot"/>
                <magnetometer site="robot"/>
                {caster}
                {touches}
            </sensor>
        </mujoco>""")
