"""Values computed independently of this project: (link, optimum, always skip, always switch)."""

from math import inf

from aoi_gym import Fleet, Link, models

PAPER_MODEL = [
    (Link(p=0.07, sizes=10), 25.180807178692124, 25.218229623137596, 27.450826380710126),
    (Link(p=0.08, sizes=10), 23.576051716340448, 23.593023255813954, 26.47400014476342),
    (Link(p=0.14, sizes=[5, 8]), 13.612734619731091, 14.145682001614205, 15.962833732894861),
    (Link(p=0.3, sizes=[2, 12]), 7.2948698799876714, 12.922619047619047, 9.26217597726359),
    (Link(p=0.9, sizes=[5, 8]), 7.779513301346093, 9.485060690943044, 22200.02220002222),
    (Link(p=0.9, sizes=10), 14.561660561660561, 14.561660561660561, 1111111111.1111133),
    (Link(p=1.0, sizes=10), 14.5, 14.5, inf),
    (Link(p=1.0, sizes=[5, 8]), 7.638980263157895, 9.423076923076923, inf),
    (Link(p=0.3, sizes=[1, 4]), 4.764448006312803, 5.454022988505748, 4.964010920824026),
    (
        Link(p=0.5, sizes={2: 0.9, 40: 0.1}),
        3.5325670497859765,
        18.402941176470588,
        4.444444444442648,
    ),
    (Link(p=0.6, sizes=[3, 6, 15]), 6.444952412059862, 13.397435897435898, 29.369837646513076),
]
LARGE = [
    (Link(p=0.001, sizes=10), 1009.0284970638659, 1009.0445986124876, 1009.04516549629),
    (Link(p=0.0001, sizes=[5, 8]), 10005.500941974302, 10005.501898955574, 10005.501675373818),
    (Link(p=0.0007, sizes=1000), 2629.6116638003123, 2633.3326243579286, 2875.4805646937216),
    (Link(p=0.05, sizes=range(4, 65, 4)), 50.14968956876862, 66.79245283018868, 71.93141399133006),
    (
        Link(p=0.01, sizes=range(4, 257, 4)),
        220.29119237780407,
        277.53711790393015,
        281.37835852395256,
    ),
]
EXTENDED = [
    (
        Link(p=0.14, sizes=[5, 8], loss=0.2),
        16.777215830343916,
        17.306396287328507,
        19.953542166118392,
    ),
    (Link(gaps=4, sizes=10), 15.5, 15.5, None),
    (Link(gaps=4, sizes={3: 0.7, 9: 0.3}), 6.056348201438849, 8.549999999999988, 6.214285714285715),
    (
        Link(gaps={1: 0.75, 20: 0.25}, sizes=[3, 6]),
        12.975821012518628,
        14.094261021189496,
        15.76086956521739,
    ),
    (
        Link(gaps=[5, 6, 7], sizes=[4, 8], loss=0.1),
        10.628455419816392,
        11.555555555555555,
        13.888888888888893,
    ),
]
# (link, optimum, always skip, shortest remaining, Timeout(4))
SENDERS = [
    (
        Link(p=0.07, sizes={10: 1}, buffer=True),
        23.883594161787165,
        24.194969959594147,
        24.194969959594147,
        26.870274785967837,
    ),
    (
        Link(p=0.14, sizes={5: 0.5, 8: 0.5}, buffer=True),
        13.002487515456606,
        13.61864384302185,
        13.2127835000067,
        14.72183843586356,
    ),
    (
        Link(gaps={4: 1}, sizes={10: 1}, buffer=True),
        15.500000000015842,
        15.499999999993321,
        15.499999999993321,
        None,
    ),
    (
        Link(gaps={1: 0.75, 12: 0.25}, sizes={3: 0.5, 6: 0.5}, loss=0.1, buffer=True),
        9.479996490887022,
        10.1343198609477,
        9.483076053454113,
        10.535272433213258,
    ),
    (
        Link(p=0.3, sizes={4: 0.9, 40: 0.1}, hidden=True),
        7.984403384655279,
        18.329306487701196,
        18.329306487701196,
        7.984403384720206,
    ),
    (
        Link(p=0.14, sizes={5: 0.5, 8: 0.5}, hidden=True),
        14.101320741380839,
        14.145682001612947,
        14.145682001612947,
        15.009173061163835,
    ),
    (
        Link(p=1.0, sizes={3: 0.6, 6: 0.3, 30: 0.1}, hidden=True),
        5.993650106432159,
        14.145454545452017,
        14.145454545452017,
        6.901960784312944,
    ),
    (
        Link(p=0.3, sizes={4: 0.8, 16: 0.2}, hidden=True, buffer=True),
        8.535767441012794,
        12.175670497612723,
        12.175670497612723,
        8.63666345085373,
    ),
    (
        Link(
            gaps={3: 0.5, 4: 0.5},
            sizes={2: 0.5, 5: 0.3, 12: 0.2},
            hidden=True,
            buffer=True,
            loss=0.1,
        ),
        7.3080173969745905,
        9.51069226187623,
        9.51069226187623,
        7.708376082611461,
    ),
]
COSTS = [
    (
        Link(p=0.14, sizes={5: 0.5, 8: 0.5}, penalty="deadline:30"),
        0.02642624454730878,
        0.033848411491006425,
        0.03209455665373481,
        0.04878067226269439,
    ),
    (
        Link(p=0.14, sizes={5: 0.5, 8: 0.5}, penalty="power:2"),
        234.48061425775236,
        250.69255159688737,
        241.03922764138656,
        287.84117692115365,
    ),
    (
        Link(p=0.14, sizes={5: 0.5, 8: 0.5}, penalty="exp:0.05"),
        2.1340938535142207,
        2.1968748655425046,
        2.15962079787011,
        2.3366831394368024,
    ),
    (
        Link(p=0.14, sizes={5: 0.5, 8: 0.5}, penalty="log"),
        2.494553973189146,
        2.5398575777089643,
        2.5115139019838484,
        2.5843715668209937,
    ),
    (
        Link(p=0.3, sizes={2: 0.5, 12: 0.5}, penalty="deadline:30"),
        0.00028056383708849477,
        0.005442038915133191,
        0.0006686427116174567,
        0.03547750931228044,
    ),
    (
        Link(p=0.14, sizes={5: 0.5, 8: 0.5}, price=20.0),
        22.347420939896175,
        24.428167877318145,
        24.01307426833358,
        26.48785603581108,
    ),
    (
        Link(p=1.0, sizes={1: 1}, loss=0.3, price=40.0),
        11.223091976528089,
        41.4285714285712,
        41.4285714285712,
        41.4285714285712,
    ),
    (
        Link(
            p=0.3,
            sizes={4: 0.8, 16: 0.2},
            hidden=True,
            buffer=True,
            penalty="power:1.5",
            price=10.0,
        ),
        35.951635933210305,
        56.236353576657265,
        56.236353576657265,
        36.477247597930486,
    ),
]
# (link, budget, optimum)
BUDGETS = [
    (Link(p=0.14, sizes={5: 0.5, 8: 0.5}), 0.4, 14.623939053093872),
    (Link(p=1.0, sizes={1: 1}, loss=0.3), 0.15, 5.298571428571861),
]

# The shipped models, by plain iteration or a linear program.
MODEL_ROWS = [
    {"model": "UpdateOrWait", "arguments": {"delays": {"1": 0.8, "21": 0.2}}, "optimal": 11.0},
    {
        "model": "UpdateOrWait",
        "arguments": {"delays": {"1": 0.8, "21": 0.2}, "ack_delays": {"0": 0.5, "4": 0.5}},
        "optimal": 11.647058824,
    },
    {"model": "MultiPacket", "arguments": {"packets": 4, "erasure": 0.3}, "optimal": 7.793305404},
    {
        "model": "HybridARQ",
        "arguments": {"errors": [0.5, 0.25, 0.125, 0.0625]},
        "budget": 0.4,
        "optimal": 3.1448451,
    },
    {
        "model": "GilbertElliott",
        "arguments": {"stay_good": 0.9, "stay_bad": 0.8},
        "budget": 0.3,
        "optimal": 3.958237761,
    },
    {
        "model": "GilbertElliott",
        "arguments": {"stay_good": 0.9, "stay_bad": 0.8, "sensing": False},
        "budget": 0.3,
        "optimal": 4.43868508,
    },
    {
        "model": "EnergyHarvesting",
        "arguments": {"battery": 5, "harvest": 0.3, "erasure": 0.2},
        "optimal": 2.906392468,
    },
    {
        "model": "IncorrectInformation",
        "arguments": {"values": 8, "stay": 0.8, "erasure": 0.2},
        "budget": 0.15,
        "optimal": 1.354876083,
    },
    {
        "model": "SinglePacketQueues",
        "arguments": {"arrivals": [0.7, 0.8], "erasures": [0.2, 0.1], "weights": [1, 2]},
        "optimal": 5.759793219,
    },
]

# (problem, criterion, optimum, a constant action, its total cost), by plain backward induction.
EPISODES = [
    (Link(0.07, [10]), {"slots": 50}, 1067.09746498, 0, 1067.65066671),
    (Link(0.07, [10]), {"slots": 1000}, 24983.84803554, 0, 25019.9290565),
    (Link(0.07, [10]), {"discount": 0.9}, 163.34584482, 0, 163.34584482),
    (Link(0.07, [10]), {"discount": 0.99}, 2344.74812862, 0, 2345.89177792),
    (Link(0.07, [10]), {"slots": 30, "discount": 0.95}, 276.91491927, 0, 276.91491927),
    (Link(0.14, [5, 8]), {"slots": 50}, 618.37088552, 0, 637.76721831),
    (Link(0.14, [5, 8]), {"slots": 1000}, 13550.42820815, 0, 14076.12548359),
    (Link(0.14, [5, 8]), {"discount": 0.9}, 97.87747007, 0, 99.18800981),
    (Link(0.14, [5, 8]), {"discount": 0.99}, 1303.51407313, 0, 1349.20185235),
    (Link(0.14, [5, 8]), {"slots": 30, "discount": 0.95}, 166.67371601, 0, 169.69837494),
    (models.EnergyHarvesting(2, 0.6, 0.2), {"slots": 50}, 93.46895181, 1, 102.90972222),
    (models.EnergyHarvesting(2, 0.6, 0.2), {"slots": 1000}, 1855.33356572, 1, 2082.07638889),
    (models.EnergyHarvesting(2, 0.6, 0.2), {"discount": 0.9}, 18.9066925, 1, 19.60902256),
    (models.EnergyHarvesting(2, 0.6, 0.2), {"discount": 0.99}, 186.46845157, 1, 207.07996702),
    (
        models.EnergyHarvesting(2, 0.6, 0.2),
        {"slots": 30, "discount": 0.95},
        29.72381058,
        1,
        31.48359564,
    ),
    (models.MultiPacket(4, 0.3), {"slots": 50}, 357.70036413, 0, 380.81632696),
    (models.MultiPacket(4, 0.3), {"slots": 1000}, 7761.34049817, 0, 8252.24489796),
    (models.MultiPacket(4, 0.3), {"discount": 0.9}, 53.64445976, 0, 56.58751876),
    (models.MultiPacket(4, 0.3), {"discount": 0.99}, 748.43680257, 0, 795.94044733),
    (models.MultiPacket(4, 0.3), {"slots": 30, "discount": 0.95}, 94.75227595, 0, 100.58798757),
]

# (model, {state: Whittle index}), which agree with markovianbandit-pkg.
INDICES = [
    (models.Sensor(0.5, 1.0), {(1, 1): 1.0, (2, 1): 2.5, (5, 1): 10.0, (10, 1): 32.5}),
    (models.Sensor(0.2, 0.6), {(1, 1): 1.666667, (4, 1): 11.466667, (9, 1): 43.8}),
    (
        models.GilbertElliott(0.7, 0.6),
        {(2, 0, 1): 1.453846, (2, 1, 1): 3.864682, (6, 0, 1): 5.961775, (6, 1, 1): 24.200865},
    ),
    (models.IncorrectInformation(8, 0.8, 0.2), {(1,): 7.717699, (3,): 16.323838, (8,): 46.125712}),
]

# ([(model, weight, count)], channels, lower bound, optimum), by LP and plain iteration.
FLEETS = [
    ([(models.Sensor(0.5, 1.0), 1, 1), (models.Sensor(0.1, 1.0), 4, 1)], 1, 9.2076023, 9.8316878),
    (
        [
            (models.Sensor(0.2, 1.0), 1, 1),
            (models.Sensor(0.3, 1.0), 2, 1),
            (models.Sensor(0.1, 1.0), 3, 1),
        ],
        1,
        14.1095238,
        14.6957113,
    ),
    ([(models.Sensor(0.2, 0.7), 1, 2), (models.Sensor(0.4, 1.0), 2, 1)], 2, 7.4761905, 7.7390274),
    (
        [
            (models.HybridARQ((0.5, 0.25, 0.125, 0.0625)), 1, 1),
            (models.HybridARQ((0.5, 0.25, 0.125, 0.0625)), 2, 1),
        ],
        1,
        8.0588697,
        8.4734024,
    ),
    (
        [(models.GilbertElliott(0.7, 0.6), 1, 1), (models.GilbertElliott(0.7, 0.6), 3, 1)],
        1,
        10.9197091,
        11.5454533,
    ),
    ([(models.Sensor(0.1, 1.0), 1, 40), (models.Sensor(0.4, 0.7), 3, 60)], 10, 1688.1341901, None),
    ([(models.IncorrectInformation(8, 0.8, 0.2), 1, 15)], 2, 25.8073842, None),
    (
        [(models.GilbertElliott(0.7, 0.6), 1, 600), (models.GilbertElliott(0.7, 0.6), 4, 400)],
        150,
        11985.2123344,
        None,
    ),
]


def fleet_of(members, channels):
    listed = [(model, weight) for model, weight, count in members for _ in range(count)]
    return Fleet([model for model, _ in listed], channels, [weight for _, weight in listed])
