"""Support tickets over eight days. On one of them a new topic begins: which, and what is it?"""

import zlib
from datetime import date, timedelta

import numpy as np

from pointsketch.sketches import KMeansSketch, diff

DIMENSION, TICKETS_A_DAY, FIRST_DAY = 128, 5000, date(2026, 3, 1)
TOPICS = [
    "invoice charged twice refund card payment amount",
    "password reset login locked account code email",
    "parcel late delivery courier tracking address missing",
    "app crash update screen freezes phone start",
    "cancel subscription renew plan yearly trial price",
    "size wrong return exchange jacket label fit",
]
NEW_TOPIC = "export calendar timezone shifted hour meeting sync"
FILLER = "please help again today why my the since still urgent".split()
random = np.random.default_rng(0)


def ticket(topic: str) -> str:
    words = [*random.choice(topic.split(), 4, replace=False), *random.choice(FILLER, 2)]
    return " ".join(random.permutation(words))


def embed(texts: list[str]) -> np.ndarray:
    """Stands in for an embedding model: the sum of a fixed random vector for each word."""
    vectors = {
        word: np.random.default_rng(zlib.crc32(word.encode())).normal(size=DIMENSION)
        for word in {word for text in texts for word in text.split()}
    }
    return np.array([sum(vectors[word] for word in text.split()) for text in texts])


def tickets_of(day: int) -> list[str]:
    texts = [ticket(topic) for topic in random.choice(TOPICS, TICKETS_A_DAY)]
    return texts + [ticket(NEW_TOPIC) for _ in range(80 if day >= 5 else 0)]


total = KMeansSketch(k=10, metric="cosine").keeping(["id", "text"])

days = []
for day in range(8):
    texts, sketch = tickets_of(day), total.empty()
    ids = [f"T{day}-{number}" for number in range(len(texts))]
    sketch.insert(embed(texts), kept={"id": ids, "text": texts})
    days.append(sketch)  # the tickets themselves are no longer needed
    total += sketch  # whose guide grows, and is the next day's

before = days[0]
for day, today in enumerate(days[1:], 1):
    if new := [change for change in diff(before, today).changes if change.kind == "appeared"]:
        print(f"A new topic began on {FIRST_DAY + timedelta(day)}. Here are three of its rows:")
        for row in new[0].rows:
            print(f"  {row['id']}  {row['text']}")
        break
    before = before + today
