package eval

import (
	"bytes"
	"encoding/csv"
	"math"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/sketchtap/sketchtap/internal/service/outfile"
)

type axis struct {
	Label       string // with its unit
	logarithmic bool
}

type point struct {
	x, y float64
}

type series struct {
	Name   string
	points []point
}

// figure is one plot, and its rows of the CSV file.
type figure struct {
	Name, Title string
	X, Y        axis
	Series      []*series
	svg         []byte
}

func (l *lab) figure(name, title string, x, y axis) *figure {
	f := &figure{Name: l.Name + "-" + name, Title: title, X: x, Y: y}
	l.Figures = append(l.Figures, f)
	return f
}

// add leaves out a value that could not be scored.
func (f *figure) add(name string, x, y float64) {
	if math.IsNaN(y) || math.IsInf(y, 0) {
		return
	}
	i := slices.IndexFunc(f.Series, func(s *series) bool { return s.Name == name })
	if i < 0 {
		i, f.Series = len(f.Series), append(f.Series, &series{Name: name})
	}
	f.Series[i].points = append(f.Series[i].points, point{x, y})
}

// Rows are a series's name, x and y, as text.
func (f *figure) Rows() (rows [][]string) {
	for _, s := range f.Series {
		for _, p := range s.points {
			rows = append(rows, []string{s.Name, formatNumber(p.x), formatNumber(p.y)})
		}
	}
	return rows
}

func formatNumber(value float64) string {
	if math.Abs(value) >= 1000 {
		return strconv.FormatFloat(value, 'f', 0, 64)
	}
	return strconv.FormatFloat(value, 'g', 4, 64)
}

// save writes the experiment's CSV file and plots.
func (l *lab) save(config Config) (err error) {
	l.Figures = slices.DeleteFunc(l.Figures, func(f *figure) bool { return len(f.Series) == 0 })
	rows := [][]string{{"figure", "x_label", "y_label", "series", "x", "y"}}
	for _, f := range l.Figures {
		for _, row := range f.Rows() {
			rows = append(rows, append([]string{f.Name, f.X.Label, f.Y.Label}, row...))
		}
		if f.svg, err = f.draw(); err != nil {
			return err
		}
		if err := config.Guard.Write(outfile.SVG, filepath.Join(config.Out, f.Name+".svg"), f.svg); err != nil {
			return err
		}
	}
	var table bytes.Buffer
	if err := csv.NewWriter(&table).WriteAll(rows); err != nil {
		return err
	}
	return config.Guard.Write(outfile.Starting("a table of eval's", "figure,x_label,"), filepath.Join(config.Out, l.Name+".csv"), table.Bytes())
}
