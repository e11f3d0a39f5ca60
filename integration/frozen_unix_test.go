//go:build unix

package integration

import (
	"strconv"
	"syscall"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

// freeze returns once the process has stopped.
func (g *gateway) freeze() (thaw func()) {
	g.signal(syscall.SIGSTOP)
	eventually(g.t, "the process has stopped", func() bool {
		var status syscall.WaitStatus
		pid, _ := syscall.Wait4(g.cmd.Process.Pid, &status, syscall.WUNTRACED|syscall.WNOHANG, nil)
		return pid > 0
	})
	return func() { g.signal(syscall.SIGCONT) }
}

func TestASilentHolderIsNoSpentQuota(t *testing.T) {
	t.Parallel()
	s := onRedis(redistest.Start(t).URL, "", "quota 20_000 total\ncost /rest 19_998")
	holder, g, key := start(t, s), start(t, s), issue().key
	holder.spend(1, key)
	thaw := holder.freeze()
	g.get("/", key).passes()
	r := g.get("/rest", key).denied(503, "VALIDATION_ERROR").says("with a node that does not answer")
	if seconds, _ := strconv.Atoi(r.header.Get("Retry-After")); seconds < 1 || seconds > 10 {
		t.Errorf("got Retry-After %q, want a few seconds", r.header.Get("Retry-After"))
	}
	thaw()
	g.decides("/rest", key).passes()
	holder.decides("/", key).denied(402, "USAGE_LIMIT_EXCEEDED")
	nodes{holder, g}.agree(key, 20_000)
}

func TestTheFullestCopyOfALostRowWins(t *testing.T) {
	t.Parallel()
	for name, first := range map[string]int{"the older comes first": 0, "the newer comes first": 1} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := redistest.Start(t)
			f, lic := startNodes(t, onRedis(server.URL, "", "quota 100_000 total\ncost /dear 98")), issue()
			f[0].spend(1, lic.key)
			f.agree(lic.key, 1)
			f[2].get("/dear", lic.key).passes()
			f[2].terminate() // so that its usage is only in the others' copies
			f = f[:2]
			f[1].spend(1, lic.key)
			f.agree(lic.key, 100)

			thaw := f[1-first].freeze()
			server.RestartEmpty()
			eventually(t, "one copy is back", func() bool { return server.Client.Exists(t.Context(), "tollgate:usage:{"+lic.id+"}").Val() == 1 })
			thaw()
			f.comeToSay(redisIsNew)
			for _, g := range f {
				nodes{g}.comeToAnswer(lic.key, 200)
			}
			f.agree(lic.key, 102)
			equal(t, "billed", f[0].billed(lic.id).Used, 102)
		})
	}
}
