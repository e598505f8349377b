package eval

import (
	"bytes"
	_ "embed" // the template
	"encoding/base64"
	"html/template"
	"path/filepath"

	"github.com/sketchtap/sketchtap/internal/query/render"
	"github.com/sketchtap/sketchtap/internal/service/outfile"
)

//go:embed report.html
var reportTemplate string

// Image is the plot as a URL, so that the report is one file.
func (f *figure) Image() template.URL {
	return template.URL("data:image/svg+xml;base64," + base64.StdEncoding.EncodeToString(f.svg))
}

func writeReport(config Config, t *trace, labs []*lab) error {
	page, err := template.New("").Parse(reportTemplate)
	if err != nil {
		return err
	}
	var out bytes.Buffer
	if err := page.Execute(&out, struct {
		Origin, Packets, Flows string
		Traced                 bool
		Seed                   uint64
		Notes                  []string
		Labs                   []*lab
	}{t.origin, render.Grouped(t.total()), render.Grouped(float64(len(t.sizes))), config.Input != "" || t.total() > 0, config.Seed, t.notes, labs}); err != nil {
		return err
	}
	return config.Guard.Write(outfile.HTML, filepath.Join(config.Out, "report.html"), out.Bytes())
}
