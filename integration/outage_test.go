package integration

import (
	"os"
	"path/filepath"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

func TestKnownLicensesOutlastAnOutage(t *testing.T) {
	t.Parallel()
	for name, fail := range map[string]func(*keygentest.Server){
		"hangs":    func(kg *keygentest.Server) { kg.SetFault(keygentest.Hang) },
		"fails":    func(kg *keygentest.Server) { kg.SetFault(keygentest.ServerError) },
		"unsigned": func(kg *keygentest.Server) { kg.SetFault(keygentest.Unsigned) },
		"forged":   func(kg *keygentest.Server) { kg.SetFault(keygentest.WrongSignature) },
		"replayed": func(kg *keygentest.Server) { kg.SetFault(keygentest.Replay) },
		"stopped":  (*keygentest.Server).Stop,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			kg := keygentest.NewServer(t)
			s := setup{license: "KEYSAT\n" + keygenBlock(kg, "ttl 1s\ntimeout 1s")}
			g := start(t, s)
			known, unseen := kg.Add(keygentest.License{}), kg.Add(keygentest.License{})
			g.get("/", known.Key).passes()

			fail(kg)
			eventually(t, "a refresh has failed", func() bool {
				g.get("/", known.Key).passes()
				return g.log.has("no trustworthy answer")
			})
			g.get("/", unseen.Key).denied(503, "VALIDATION_ERROR").says("no fault of your key")
			g.reload(s)
			g.get("/", known.Key).passes()
			g.kill()
			g.run()
			g.get("/", known.Key).passes()
			g.get("/", issue().key).passes()

			kg.Start()
			kg.SetFault(keygentest.Healthy)
			eventually(t, "new keys work again", func() bool { return g.get("/", unseen.Key).status == 200 })
		})
	}
}

func TestGraceEnds(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := start(t, setup{license: keygenBlock(kg, "ttl 1s\noffline_grace 1s")})
	lic := kg.Add(keygentest.License{})
	g.get("/", lic.Key).passes()
	kg.Stop()
	eventually(t, "the grace has ended, despite use", func() bool { return g.get("/", lic.Key).Error.Code == "VALIDATION_ERROR" })
}

func TestSignedDenialReplacesTheApproval(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := start(t, setup{license: keygenBlock(kg, "ttl 1s")})
	lic := kg.Add(keygentest.License{})
	g.get("/", lic.Key).passes()
	kg.Suspend(lic.Key)
	eventually(t, "the suspension is noticed", func() bool { return g.get("/", lic.Key).status != 200 })
	kg.Stop()
	g.kill()
	g.run()
	g.get("/", lic.Key).denied(403, "LICENSE_SUSPENDED")
}

func TestSwappedRecordsAreMisses(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := start(t, setup{license: keygenBlock(kg, "")})
	good, bad := kg.Add(keygentest.License{}), kg.Add(keygentest.License{Suspended: true})
	g.get("/", good.Key).passes()
	g.get("/", bad.Key).denied(403, "LICENSE_SUSPENDED")
	g.terminate()

	db := must(bbolt.Open(filepath.Join(g.dataDir(), bolt.FileName), 0o600, nil))
	check(t, db.Update(func(tx *bbolt.Tx) error {
		records := tx.Bucket([]byte("records"))
		k1, v1 := records.Cursor().First()
		k2, v2 := records.Cursor().Last()
		check(t, records.Put(k1, v2))
		return records.Put(k2, v1)
	}))
	check(t, db.Close())

	kg.Stop()
	g.run()
	for range 3 {
		g.get("/", bad.Key).denied(503, "VALIDATION_ERROR")
	}
	eventually(t, "the record is reported", func() bool { return g.log.has("ignoring a stored record") })
	equal(t, "log lines", g.log.count("ignoring a stored record"), 1)
}

func TestReloadAndValidateBesideARunningServer(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	source := keygenBlock(kg, "")
	g := start(t, setup{license: source})
	lic := kg.Add(keygentest.License{})
	slow := make(chan *reply)
	go func() { slow <- g.get("/hold", lic.Key) }()
	eventually(t, "the slow call has arrived", func() bool { return g.upstream.held.Load() == 1 })

	g.cli("validate", "--config", "Caddyfile")
	g.reload(setup{license: source + "\npublic /open"})
	g.upstream.release()
	(<-slow).passes()
	g.get("/open", "").passes()

	g.configure(setup{license: "keysat {\npublic_key missing.pub\nproduct demo\n}"})
	g.fails("missing.pub: no such file", "reload", "--config", "Caddyfile")
	g.configure(setup{license: "public /open"})
	g.fails("no source of keys", "validate", "--config", "Caddyfile")
	g.get("/", lic.Key).passes()
	equal(t, "look-ups", kg.Validations(lic.Key), 1)

	g.reload(setup{license: source, app: "data_dir elsewhere"})
	g.get("/", lic.Key).passes()
	must(os.Stat(filepath.Join(g.dir, "elsewhere", bolt.FileName)))
}
