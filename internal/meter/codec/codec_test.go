package codec

import (
	"math"
	"testing"
)

func TestNearGivesBackAnyValue(t *testing.T) {
	edges := []int64{0, 1, -1, 63, 64, 1_798_000_000_000_000, math.MaxInt64, math.MinInt64}
	for _, base := range edges {
		for _, value := range edges {
			var c Codec
			Near(&c, &value, base)
			if value == base && len(c.Data) != 1 {
				t.Errorf("%d near itself takes %d bytes", value, len(c.Data))
			}
			c.Reading = true
			got := int64(7)
			if Near(&c, &got, base); got != value || c.Failed || len(c.Data) > 0 {
				t.Errorf("%d near %d gave %d", value, base, got)
			}
		}
	}
}

func TestSparseLeavesOutZeros(t *testing.T) {
	for values, size := range map[[4]int64]int{{}: 1, {0, 0, 5, 0}: 2, {1, 2, 3, 200}: 6, {-1, 0, 0, 0}: 11} {
		var c Codec
		if Sparse(&c, values[:]); len(c.Data) != size {
			t.Errorf("%v takes %d bytes, want %d", values, len(c.Data), size)
		}
		c.Reading = true
		got := [4]int64{9, 9, 9, 9}
		if Sparse(&c, got[:]); got != values || c.Failed || len(c.Data) > 0 {
			t.Errorf("%v gave %v", values, got)
		}
	}
}

func TestSparseRefusesDamage(t *testing.T) {
	for name, data := range map[string][]byte{"nothing": nil, "a value is missing": {3, 1}, "one too many": {16, 1}} {
		c := Codec{Data: data, Reading: true}
		if Sparse(&c, make([]int64, 4)); !c.Failed {
			t.Errorf("%s: it was read", name)
		}
	}
}
