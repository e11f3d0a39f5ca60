package integration

import (
	"bytes"
	"context"
	"maps"
	"os"
	"slices"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
)

// addFormat1Rows gives a store of format 1 enough rows for its upgrade to take a while.
func addFormat1Rows(t *testing.T, path string, n int) {
	rows := manyRows(n)
	db := must(bbolt.Open(path, 0o600, nil))
	check(t, db.Update(func(tx *bbolt.Tx) error {
		for _, id := range slices.Sorted(maps.Keys(rows)) {
			check(t, tx.Bucket([]byte("rows")).Put([]byte(id+" padding"), rows[id].Encode()))
		}
		return nil
	}))
	check(t, db.Close())
}

// upgradeThroughKills is part of [TestReleasedDataOpensWhole], which plays the issuers.
func upgradeThroughKills(t *testing.T) {
	const rows = 30_000
	s, unpack := openArchive(t, "testdata/released/1.zip")
	g := prepare(t, s.alone())
	unpack(t, "gateway", g.dataDir())
	path := g.storePath()
	addFormat1Rows(t, path, rows)
	old := must(os.ReadFile(path))

	interrupted := 0
	for _, written := range []int64{0, 64 << 10, 1 << 20} {
		p := spawn(t, command(context.Background(), g.dir, "tollgate", "run", "--config", "Caddyfile"), g.log)
		eventually(t, "the upgrade is under way", func() bool {
			next, err := os.Stat(path + ".upgrading")
			return err == nil && next.Size() >= written || g.log.has("has been upgraded")
		})
		p.kill()
		if _, err := os.Stat(path + ".upgrading"); err != nil { // the kill came after the rename
			check(t, bolt.Check(path))
			check(t, os.WriteFile(path, old, 0o600))
			g.log = newLog(t)
			continue
		}
		interrupted++
		equal(t, "the old file is untouched", bytes.Equal(must(os.ReadFile(path)), old), true)
	}
	if interrupted == 0 {
		t.Error("no kill came during the upgrade")
	}

	g.run()
	equal(t, "upgrades", g.log.count("has been upgraded"), 1)
	equal(t, "added rows", len(g.bill("--meter", "padding", "--by", "total")), rows)
	s.holdsOn(g)
}
