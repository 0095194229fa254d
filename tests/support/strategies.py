from hypothesis import strategies as st

from aoi_gym import Link

# Random small links almost never have an optimum with exceptions; this one does.
NOT_MONOTONE = Link(gaps={2: 0.015, 6: 0.905, 7: 0.08}, sizes={4: 0.06, 20: 0.94})


@st.composite
def distributions(draw, largest):
    weights = draw(
        st.dictionaries(st.integers(1, largest), st.integers(1, 5), min_size=1, max_size=3)
    )
    return {slots: weight / sum(weights.values()) for slots, weight in weights.items()}


chances = st.sampled_from([0.2, 0.3, 0.45, 0.7, 0.9, 1.0])
paper_links = st.builds(Link, p=chances, sizes=distributions(7))
losses = st.sampled_from([0.0, 0.0, 0.25])
links = st.one_of(
    st.builds(Link, p=chances, sizes=distributions(7), loss=losses),
    st.builds(Link, gaps=distributions(9), sizes=distributions(7), loss=losses),
)
