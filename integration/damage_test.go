package integration

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
)

func (g *gateway) storePath() string { return filepath.Join(g.dataDir(), bolt.FileName) }

// wipeSectorsWith zeroes, in place, each sector of g's store that has text in it.
func (g *gateway) wipeSectorsWith(text string) {
	const sector = 512
	path := g.storePath()
	raw := must(os.ReadFile(path))
	file := must(os.OpenFile(path, os.O_WRONLY, 0))
	defer file.Close()
	for at := 0; ; at++ {
		next := bytes.Index(raw[at:], []byte(text))
		if next < 0 {
			return
		}
		at += next
		must(file.WriteAt(make([]byte, sector), int64(at/sector*sector)))
	}
}

func TestALostSectorGrantsNothing(t *testing.T) {
	t.Parallel()
	for _, lost := range []string{"spent", "revoked"} {
		t.Run(lost, func(t *testing.T) {
			g := start(t, setup{license: "KEYSAT\nquota 1 total"})
			ids := map[string]string{"revoked": issue().id}
			for range 200 {
				lic := issue()
				g.get("/", lic.key).passes()
				ids["spent"] = lic.id
			}
			g.revoke(ids["revoked"])
			g.restart()

			g.wipeSectorsWith(ids[lost])
			g.fails("no backup was made", g.manage("backup", "copy.db")...)
			if _, err := os.Stat(filepath.Join(g.dir, "copy.db")); err == nil {
				t.Error("a damaged backup was kept")
			}
			g.kill()
			g.fails("the store is damaged", "run", "--config", "Caddyfile")
		})
	}
}
