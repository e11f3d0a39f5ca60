package integration

import (
	"context"
	"go/build"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

var dialects = []string{"nginx", "traefik", "caddy", "envoy"}

// answering is a gateway whose block answers a proxy. s.license is the rest of the block.
func answering(t *testing.T, dialect string, s setup) *gateway {
	t.Helper()
	if s.site == "" {
		s.site = "license {\n" + s.license + "\nforward_auth " + dialect + "\n}"
	}
	g := prepare(t, s)
	g.takeAnyHost()
	g.run()
	return g
}

func (g *gateway) takeAnyHost() { g.edit("Caddyfile", "http://127.0.0.1:", ":") }

// behindEachProxy runs a test for each dialect. front is the proxy, and g the gateway that it asks.
func behindEachProxy(t *testing.T, s setup, test func(t *testing.T, dialect string, front, g *gateway)) {
	t.Helper()
	t.Parallel()
	for _, dialect := range dialects {
		t.Run(dialect, func(t *testing.T) {
			t.Parallel()
			g := answering(t, dialect, s)
			test(t, dialect, g.behindItsProxy(dialect), g)
		})
	}
}

// behindItsProxy runs what `license proxy-config` prints, after the pairs of edits.
func (g *gateway) behindItsProxy(dialect string, edits ...string) *gateway {
	t := g.t
	t.Helper()
	front := *g
	front.dir, front.address = shortTempDir(t), freeAddress()
	config := strings.NewReplacer(edits...).Replace(g.cli(g.manage("proxy-config", "--to", g.upstream.address, "--listen", front.address)...))
	switch dialect {
	case "nginx":
		return g.runNginx(front.address, config)
	case "envoy":
		serveAsEnvoy(t, config)
		return &front
	case "caddy":
		front.write("Caddyfile", "{\nadmin off\n}\n"+config)
		return front.listen(command(context.Background(), front.dir, "tollgate", "run", "--config", "Caddyfile"))
	}
	front.write("routes.yaml", config)
	front.listen(exec.Command(traefik(t), "--entrypoints.web.address="+front.address, "--providers.file.filename="+filepath.Join(front.dir, "routes.yaml"),
		"--global.checknewversion=false", "--global.sendanonymoususage=false"))
	eventually(t, "Traefik has its routes", func() bool { return front.get("/.license/ask", "").status != 404 })
	return &front
}

func traefik(t *testing.T) string {
	t.Helper()
	for _, name := range []string{"traefik", filepath.Join(filepath.SplitList(build.Default.GOPATH)[0], "traefik", "bin", "traefik")} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	t.Skip("this test needs Traefik 3: micromamba create -p \"$(go env GOPATH)/traefik\" -c conda-forge traefik")
	return ""
}
