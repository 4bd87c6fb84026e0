from glob import glob

from setuptools import find_packages, setup

NAME = "ground_refl_ros"
NODES = ["mapper_node", "reconstruction_node", "localization_node", "bag_player", "demo_preparer"]

setup(
    name=NAME,
    version="0.1.0",
    description="Calibration-free LiDAR ground-reflectivity mapping and localization for ROS 2",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={NAME: ["py.typed", "nodes/*.xml", "report/page.*"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        (f"share/{NAME}/launch", glob("launch/*.launch.py")),
        (f"share/{NAME}/config", glob("config/*")),
    ],
    install_requires=[
        # Numba fails at import beside an older one, such as a ROS installation brings.
        "coverage>=7.6.1",
        "dpkt>=1.9.7",
        "filelock>=3.12",
        "gtsam>=4.2; python_version >= '3.11' or platform_machine != 'aarch64'",
        # The only wheels there are pre-releases, which an old pip takes only if one is named.
        "gtsam>=4.3a0; python_version < '3.11' and platform_machine == 'aarch64'",
        "laspy[lazrs]>=2.4",
        "lz4>=3.1",
        "matplotlib>=3.5",
        "numba>=0.59",
        "numpy>=1.22",
        # GTSAM 4.2, its only release for Python 3.10, crashes beside NumPy 2, and does not say so itself.
        "numpy<2; python_version < '3.11'",
        "opencv-python-headless>=4.5",
        "pypcd4>=1.4",
        "pyproj>=3.3",
        "pyyaml>=5.4",
        "rasterio>=1.3",
        "rich>=13",
        "rosbags>=0.10.11",
        "scikit-image>=0.20",
        "scipy>=1.8",
        "shapely>=2.0",
        "small_gicp>=1.0.1",
        "trimesh>=4.0",
        "typer>=0.16",
        "velodyne-decoder>=3.0",
        "xstatic-leaflet>=1.9.3",
        "zstandard>=0.19",
    ],
    extras_require={
        "ros": ["ros-rclpy[fastrtps]==7.1.6", "ros-common-interfaces==5.3.6"],
        "cluster": ["dask[distributed]>=2024.1"],
        # Later releases, which firmware 3.2's new profiles need, insist on an old rosbags. They work with --no-deps.
        "ouster": ["ouster-sdk>=0.12,<0.13"],
        "test": [
            "evo",
            "hypothesis",
            "lanelet2; platform_machine == 'x86_64' and python_version < '3.13'",
            "mcap",
            "mypy",
            "playwright",
            "psutil",
            "pytest>=7",
            "pytest-xdist",
            "ruff",
            "threadpoolctl",
            "types-PyYAML",
        ],
    },
    entry_points={
        "console_scripts": [
            f"ground-refl = {NAME}.cli.main:main",
            *(f"{node} = {NAME}.nodes.{node}:main" for node in NODES),
        ]
    },
    zip_safe=False,
)
