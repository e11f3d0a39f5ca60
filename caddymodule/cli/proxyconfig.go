package cli

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/admin"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/web/forwardauth"
)

type proxyConfigOptions struct {
	server              server
	to, listen, gateway string
}

func proxyConfigCommand() *cobra.Command {
	var o proxyConfigOptions
	cmd := &cobra.Command{
		Use:   "proxy-config [<dialect or address>] --to <application>",
		Short: "Prints the configuration of the nginx, Traefik, Caddy or Envoy that asks this gateway",
		Long: `Reads a running gateway's license block that has forward_auth, and prints the
configuration for its proxy. Print it again when the block's "from" lines or its
own paths change. Of several such blocks, name one by its dialect or its address.`,
		Example: `  tollgate license proxy-config --to 127.0.0.1:3000
  tollgate license proxy-config nginx --to app:3000 --gateway tollgate:9000 --listen :80`,
		Args: cmdline.MaxArgs(1),
		RunE: cmdline.NonEmpty(o.run, "to", "listen", "gateway"),
	}
	cmd.Flags().StringVar(&o.to, "to", "", "the application's `host:port`, as the proxy reaches it")
	cmd.Flags().StringVar(&o.listen, "listen", ":8000", "the `address` on which the proxy takes clients")
	cmd.Flags().StringVar(&o.gateway, "gateway", "", "the gateway's `host:port`, as the proxy reaches it (default: where the block listens)")
	o.server.addTo(cmd)
	return cmd
}

func (o *proxyConfigOptions) run(cmd *cobra.Command, args []string) (err error) {
	var site forwardauth.Site
	if site.App, err = hostAndPort("--to", o.to, "127.0.0.1"); err != nil {
		return err
	}
	if site.Listen, err = hostAndPort("--listen", o.listen, ""); err != nil {
		return err
	}
	if o.gateway != "" && !strings.HasPrefix(o.gateway, "unix/") {
		if o.gateway, err = hostAndPort("--gateway", o.gateway, "127.0.0.1"); err != nil {
			return err
		}
	}
	status, err := getJSON[admin.Status](&o.server, admin.StatusPath)
	if err != nil {
		return err
	}
	setup, err := chooseSetup(status.Blocks, cmp.Or(args...))
	if err != nil {
		return err
	}
	setup.Gateway = cmp.Or(o.gateway, setup.Gateway)
	return setup.Print(cmd.OutOrStdout(), site)
}

// hostAndPort also takes a bare port, and a plain http URL.
func hostAndPort(flag, address, usualHost string) (string, error) {
	address = strings.TrimSuffix(strings.TrimPrefix(address, "http://"), "/")
	if !strings.Contains(address, ":") {
		address = ":" + address
	}
	host, port, err := net.SplitHostPort(address)
	if n, badPort := strconv.ParseUint(port, 10, 16); err != nil || badPort != nil || n == 0 {
		return "", fmt.Errorf("%s: want a host and a port for plain HTTP, such as 127.0.0.1:3000", flag)
	}
	return net.JoinHostPort(cmp.Or(host, usualHost), port), nil
}

func chooseSetup(blocks []admin.Block, name string) (*forwardauth.Setup, error) {
	var chosen []*forwardauth.Setup
	var all []string
	for _, b := range blocks {
		if s := b.ForwardAuth; s != nil {
			all = append(all, string(s.Dialect)+" at "+s.Gateway)
			if slices.Contains([]string{"", string(s.Dialect), s.Gateway}, name) {
				chosen = append(chosen, s)
			}
		}
	}
	switch {
	case all == nil:
		return nil, errors.New("the running gateway has no license block that answers a proxy; add `forward_auth nginx`, or traefik, caddy or envoy, and reload")
	case len(chosen) != 1:
		return nil, fmt.Errorf("name one block by its dialect or its address; the gateway has %s", strings.Join(all, ", "))
	}
	return chosen[0], nil
}
