"""A type checker for GreatSPN's expressions and measures, which shares no code with the library.

It rewrites tokens to types until one is left: I (integer), R (real), B (condition) or M (measure).
"""

import re

TOKEN = r"\s*(\d+\.\d+(?:[eE][-+]?\d+)?|\d+|#?[A-Za-z_][A-Za-z_0-9]*\{?|[<>=!]=|&&|\|\||\S)"
RULES = [
    (r"\( ([IRB]) \)", r"\1"),
    (r"(Abs \[ I|(Ceil|Floor|Round) \[ [IR]|(Min|Max|Mod|Pow) \[ I , I|If \[ B , I , I) \]", "I"),
    (r"((Abs|Exp|Sqrt) \[ [IR]|(Min|Max|Mod|Pow) \[ [IR] , [IR]|If \[ B , [IR] , [IR]) \]", "R"),
    (r"(?<=[(\[,{^] )- ([IR])(?= [)\],}$])", r"\1"),
    (r"\bI [-+*/] I\b", "I"),
    (r"\b[IR] [-+*/] [IR]\b", "R"),
    (r"\b[IR] ([<>]=?|[=!]=) [IR]\b", "B"),
    (r"! B\b|\bB (&&|\|\|) B\b", "B"),
    (r"(\b[IR] )?(P\{ B|E\{ I|X\{ \w+) \}", "M"),
    (r"\bM [-+] M\b", "M"),
]


def type_of(text):
    """Return the type of the text, or what remains of it if it is outside the grammar."""
    words = []
    for token in re.findall(TOKEN, text):
        if token[0].isdigit() or (token[0] == "#" and token[1:]):
            token = "R" if "." in token else "I"
        words.append("B" if token in ("True", "False") else token)
    text, before = f"^ {' '.join(words)} $", None
    while text != before:
        before = text
        for pattern, result in RULES:
            if (text := re.sub(pattern, result, text)) != before:
                break
    return text[2:-2]
