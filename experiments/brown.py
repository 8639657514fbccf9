"""Tables 9.3 and 9.4 of Brown's lecture, after Montgomery: the two-sided CUSUM."""

import numpy as np

import jaxspc as spc
from jaxspc.cli.output import print_table

SHIFTS = np.array([0, 0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4])
# The first cell for h = 5 is lost from the lecture; it is 465 in Montgomery.
TABLE_9_3 = {
    4: [168, 74.2, 26.6, 13.3, 8.38, 4.75, 3.34, 2.62, 2.19, 1.71],
    5: [465, 139, 38.0, 17.0, 10.4, 5.75, 4.01, 3.11, 2.57, 2.01],
}
TABLE_9_4 = {0.25: 8.01, 0.5: 4.77, 0.75: 3.34, 1.0: 2.52, 1.25: 1.99, 1.5: 1.61}


def main() -> None:
    print("Table 9.3: ARL with k = 0.5")
    columns = {"shift": SHIFTS}
    for h, published in TABLE_9_3.items():
        columns[f"h={h} published"] = np.array(published)
        columns[f"h={h} computed"] = spc.arl(spc.Cusum(0.5, h, sided="two"), SHIFTS)
        columns[f"h={h} Siegmund"] = spc.siegmund_arl(0.5, h, SHIFTS, sided="two")
    print_table(columns)
    print("\nTable 9.4: h for ARL0 = 370")
    k = list(TABLE_9_4)
    print_table(
        {
            "k": k,
            "published": list(TABLE_9_4.values()),
            "computed": spc.calibrate(spc.Cusum(k, sided="two"), 370).h,
            "Siegmund": spc.siegmund_h(k, 370, sided="two"),
        }
    )


if __name__ == "__main__":
    main()
