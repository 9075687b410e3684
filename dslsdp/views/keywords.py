"""A few words for each cluster, by class-based TF-IDF (Grootendorst, 2022)."""

import unicodedata

import numpy as np

KEYWORDS = 5
_LETTER = r"[^\W\d_]"


def keywords_of(texts: list[list[str]], count: int = KEYWORDS) -> list[list[str]]:
    """From some texts of each cluster. A word counts once in a text, and equal texts once."""
    from sklearn.feature_extraction.text import CountVectorizer

    # Accents and the vowels of many scripts are marks, which `re` does not take for letters.
    seen = {character for own in texts for text in own for character in text.lower()}
    marks = [c for c in seen if unicodedata.category(c) in ("Mn", "Mc")]
    pattern = f"{_LETTER}(?:{'|'.join([_LETTER, *marks])})+"
    words = CountVectorizer(stop_words="english", token_pattern=pattern).build_analyzer()
    bags = [[word for text in set(own) for word in set(words(text))] for own in texts]
    if not any(bags):
        return bags
    counts = (counter := CountVectorizer(analyzer=list)).fit_transform(bags)
    names, totals = counter.get_feature_names_out(), np.ravel(counts.sum(axis=0))
    rarity = np.log1p(totals.sum() / len(bags) / totals)
    best = (
        own.indices[np.lexsort((own.indices, -own.data * rarity[own.indices]))[:count]]
        for own in counts
    )
    return [names[own].tolist() for own in best]
