package year_test

import (
	"flag"
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest/year"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

var (
	firstSeed = flag.Uint64("year.seed", 1, "the first seed")
	seeds     = flag.Uint64("year.seeds", 1, "how many seeds each test runs")
)

func init() { stripetest.StayOffline() }

func TestOneNode(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64) { play(t, seed, 1, "") })
}

// TestTwoNodes takes the next seed, so that a default run has a year in the past and one in the future.
func TestTwoNodes(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64) { play(t, seed+1, 2, redistest.Start(t).URL) })
}

func eachSeed(t *testing.T, test func(*testing.T, uint64)) {
	t.Parallel()
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			t.Parallel()
			test(t, seed)
		})
	}
}

// play puts an odd seed's year in the past, where a gate refuses what has ended,
// and an even seed's in the future, where it serves what is only set to end.
func play(t *testing.T, seed uint64, count int, redisURL string) {
	start := time.Date(2024, time.January, 20, 0, 0, 0, 0, time.UTC)
	if seed%2 == 0 {
		start = start.AddDate(100, 0, 0)
	}
	y := year.New(t, seed, start)
	var nodes []year.Node
	for range count {
		nodes = append(nodes, startNode(t, y.Stripe, redisURL))
	}
	var turn atomic.Int64
	balancer := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		nodes[turn.Add(1)%int64(count)].(*node).service.ServeHTTP(w, r)
	})
	y.Run(stripetest.Endpoint{Handler: balancer}, nodes...)
}
