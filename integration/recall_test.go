package integration

import (
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

const holderIsSilent = "the quota's last units are with a node that does not answer"

// decides repeats a request for as long as a busy machine keeps another node from
// answering a recall in time. Any other answer is final.
func (g *gateway) decides(target, key string) (r *reply) {
	g.t.Helper()
	eventually(g.t, "the other nodes answer a recall", func() bool {
		r = g.get(target, key)
		return r.status != 503 || !strings.Contains(r.Error.Message, holderIsSilent)
	})
	return r
}

func TestFleetServesAQuotaToItsLastUnit(t *testing.T) {
	t.Parallel()
	f := startNodes(t, onRedis(redistest.Start(t).URL, "", "quota 1000 total\ncost /half 500\ncost /ten 10"))
	spent := func(key string) {
		for _, g := range f {
			g.decides("/", key).denied(402, "USAGE_LIMIT_EXCEEDED").says("used up")
		}
		f.agree(key, 1000)
	}
	key := issue().key
	f[0].decides("/half", key).passes()
	f[1].decides("/half", key).passes()
	spent(key)

	key = issue().key
	f[0].allows(96, "/ten", key).passes()
	f[0].spend(10, key)
	for range 20 {
		f[1].decides("/", key).passes()
	}
	spent(key)
}

func TestARefundIsUsableOnAnotherNodeAtOnce(t *testing.T) {
	t.Parallel()
	f := startNodes(t, onRedis(redistest.Start(t).URL, "", "quota 1000 total\ncost 1000"))
	key := issue().key
	answer, _ := f[0].hold(key)
	f[1].decides("/", key).denied(402, "USAGE_LIMIT_EXCEEDED")
	f[0].upstream.CloseClientConnections()
	(<-answer).is(502)
	for i := range 9 {
		f[(i+1)%3].decides("/status/500", key).is(500)
	}
	f[1].decides("/", key).passes()
	f.agree(key, 1000)
}

func TestFleetDecidesLikeOneCounter(t *testing.T) {
	t.Parallel()
	const large, small = 6000, 3000
	s := onRedis(redistest.Start(t).URL, "", "")
	s.site = twoQuotas(large, small)
	f, key := startNodes(t, s), issue().key
	type request struct {
		target      string
		quota, cost int64
		status      int
	}
	requests := []request{
		{"/", small, 1, 200}, {"/dear", small, 100, 200}, {"/status/500", small, 1, 500},
		{"/large", large, 1, 200}, {"/large/dear", large, 100, 200},
	}
	random := rand.New(rand.NewPCG(1, 2))
	var used int64
	for i, refusals := 0, 0; refusals < 30; i++ {
		r, node := requests[random.IntN(len(requests))], random.IntN(len(f))
		want := r.status
		if used+r.cost > r.quota {
			want = 402
		}
		if got := f[node].decides(r.target, key).status; got != want {
			t.Fatalf("request %d, for %s on node %d with %d used: got %d, want %d", i, r.target, node, used, got, want)
		}
		if used == large {
			refusals++
		}
		if want == 200 {
			used += r.cost
		}
	}
	f.agree(key, large)
}
