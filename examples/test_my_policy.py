"""For AoI researchers: how far is my rule from the optimum, and where does it lose?"""

import aoi_gym

link = aoi_gym.Link(p=0.14, sizes=[5, 8])


def my_policy(age: int, remaining: int, size: int, arrival: int) -> bool:
    """Switch if the link is idle, or if the new update is the smaller."""
    return remaining == 0 or arrival < size


result = aoi_gym.evaluate(my_policy, link)
print(f"Average age {result.average_age:.4f} slots; the optimum is {result.optimal_age:.4f}.")
print(f"Score {result.score:.3f}, where 0 is the better of always skip and always switch.")

print("It loses most at these (age, remaining, size, arrival):")
for departure in result.departures[:3]:
    action = "switches" if departure.switch_probability else "skips"
    print(f"  {departure.state}: it {action}, for {departure.share:.1%} of the loss")

aoi_gym.plots.save(aoi_gym.plots.policy_comparison(my_policy, link, "mine"), "my_policy.png")
print("my_policy.png shows it beside the optimal policy.")
