package meter

import (
	"slices"
	"testing"
)

func TestThresholdsAreReachedAtTheirPercent(t *testing.T) {
	all := []int{1, 63, 64, 80, 100}
	for percent := range uint8(Spent + 1) {
		want := slices.DeleteFunc(slices.Clone(all), func(p int) bool { return p > int(percent) })
		if got := slices.Collect(ThresholdsOf(all...).ReachedAt(percent).All()); !slices.Equal(got, want) {
			t.Errorf("at %d%%: got %v, want %v", percent, got, want)
		}
	}
}

func TestPercentUsed(t *testing.T) {
	for _, c := range []struct {
		limit, left int64
		want        uint8
	}{{10, 10, 0}, {10, 11, 0}, {10, 2, 80}, {9, 2, 77}, {1000, 1, 99}, {10, 0, 100}, {10, -3, 100}, {1e18, 2e17, 80}, {1e18, 2e17 + 1, 79}, {1e18, 1, 99}} {
		if got := PercentUsed(c.limit, c.left); got != c.want {
			t.Errorf("%d left of %d: got %d%%, want %d%%", c.left, c.limit, got, c.want)
		}
	}
}
