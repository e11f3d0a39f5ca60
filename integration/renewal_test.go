package integration

import (
	"encoding/csv"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestRenewedAndUpgradedLicenseKeepsItsUsage(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{license: "keysat {\npublic_key issuer.pub\nproduct demo\n}\nquota 3 total\nplan pro {\nquota 5 total\n}"})
	g.cli("license", "keygen", "--out", ".")
	g.run()
	g.write("list.csv", "Customers\nName;Email\nAnn;ann@example.com\n")
	reissue := func(terms ...string) license {
		g.cli(append([]string{"license", "issue", "--key", "issuer.key", "--product", "demo", "--csv", "list.csv", "--out", "list.csv"}, terms...)...)
		r := csv.NewReader(strings.NewReader(string(must(os.ReadFile(filepath.Join(g.dir, "list.csv"))))))
		r.Comma, r.FieldsPerRecord = ';', -1
		ann := must(r.ReadAll())[2]
		return license{ann[2], ann[3]}
	}

	first := reissue("--expires", "30d")
	g.get("/", first.key).passes()
	g.get("/", first.key).passes()

	renewed := reissue("--expires", "1y")
	equal(t, "id after the renewal", renewed.id, first.id)
	equal(t, "the key is new", renewed.key != first.key, true)
	g.get("/", renewed.key).passes()
	g.get("/", renewed.key).says("quota")

	g.restart()
	upgraded := reissue("--expires", "1y", "--entitlement", "pro")
	equal(t, "id after the upgrade", upgraded.id, first.id)
	g.get("/", upgraded.key).passes()
	g.get("/", upgraded.key).passes()
	g.get("/", upgraded.key).says("quota")
	equal(t, "units billed", g.billed(first.id).Used, 5)
}
