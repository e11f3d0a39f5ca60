package usd

import "testing"

func TestParse(t *testing.T) {
	for text, want := range map[string]Amount{"1": Dollar, "$0.50": Dollar / 2, ".054399": 54_399_000, "1e-9": 1, "1000000000": Max} {
		if got, err := Parse(text); got != want || err != nil {
			t.Errorf("%s: got %d, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "-1", "1,50", "1,000", "0.0000000001", "1000000000.01", "NaN", "1/2", "0x10"} {
		if got, err := Parse(text); err == nil {
			t.Errorf("%q: got %v", text, got)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("12.50")
	f.Fuzz(func(t *testing.T, text string) {
		if a, err := Parse(text); err == nil {
			if again, err := Parse(a.String()); again != a || err != nil {
				t.Errorf("%q came back as %v, %v", text, again, err)
			}
		}
	})
}
