package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/web/sidecar"
)

func sidecarCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sidecar [--config-file <file>] [flags]",
		Short: "Guards an API with capability tokens, and holds its key for the caller",
		Long: `Checks each request's Biscuit token, and forwards the request with the API's own
key in place of the token. It takes the settings of the VAC sidecar: a flag such
as --api-key comes first, then the variable VAC_API_KEY, then api_key in the
file's sidecar table.

It serves plain HTTP with no admin endpoint, and leaves Caddy's saved
configuration alone.`,
		Example: `  VAC_API_KEY=... tollgate license sidecar --root-public-key issuer.pub --upstream-url https://api.example.com`,
		Args:    atMostArgs(0),
		RunE:    func(cmd *cobra.Command, _ []string) error { return runSidecar(cmd) },
	}
	sidecar.AddFlags(cmd.Flags())
	return cmd
}

func runSidecar(cmd *cobra.Command) error {
	if err := refuseEmpty(cmd, "config-file"); err != nil {
		return err
	}
	s, err := sidecar.Read(cmd.Flags(), os.LookupEnv)
	if err != nil {
		return err
	}
	upstream, err := sidecarUpstream(s.Upstream)
	if err != nil {
		return fmt.Errorf("upstream_url: %w", err)
	}
	listen, err := freeAddress(s.Listen)
	if err != nil {
		return err
	}
	if dialsItself(upstream, listen) {
		return errors.New("upstream_url is the sidecar's own address; choose another port with --listen")
	}
	s.DataDir = cmp.Or(s.DataDir, filepath.Join(caddy.AppDataDir(), "license-sidecar"))
	if err := exportSecrets(s); err != nil {
		return err
	}

	caddy.TrapSignals()
	if err := caddy.Run(sidecarConfig(listen, s, upstream)); err != nil {
		for _, module := range []string{"provision http.handlers.license: ", "provision license: "} {
			if _, fault, ok := strings.Cut(err.Error(), module); ok {
				return errors.New(fault)
			}
		}
		return fmt.Errorf("%w\nTo run a second sidecar, give it its own --data-dir", err)
	}
	if !listen.IP.IsLoopback() {
		note(cmd, "Warning: other machines can connect, and tokens cross the network unencrypted.")
	}
	if s.ControlPlane == nil {
		note(cmd, "Running without a control plane: nothing can revoke a token or stop this sidecar from outside.")
	} else if s.ControlPlane.Unauthenticated {
		note(cmd, "Warning: the control plane is unauthenticated, so anyone on the way to it can fake its answers.")
	}
	note(cmd, "Listening on %s, in front of %s. Ctrl-C stops it.", listen, s.Upstream)
	select {} // a signal ends the process
}
