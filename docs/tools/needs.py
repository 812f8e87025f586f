"""The manual's table of what each question needs. Run this to print it."""

from collections import defaultdict

from episweep.checks.needs import NEEDS


def table():
    questions = defaultdict(list)
    for question, needs in NEEDS.items():
        questions[", ".join(need.title for need in needs) or "nothing"].append(f"`{question}`")
    rows = [f"| {', '.join(names)} | {needs} |" for needs, names in questions.items()]
    return "\n".join(
        ["| question or option | what it needs of the study |", "| --- | --- |", *rows]
    )


if __name__ == "__main__":
    print(table())
