// Times CGAL's ball of balls in three dimensions. Usage: cgal_spheres SETS < rows of x, y, z, radius as doubles.
// Prints the least seconds over several runs of both its algorithms, and then each set's radius.
#include <CGAL/Min_sphere_of_spheres_d.h>
#include <CGAL/Simple_cartesian.h>

#include <algorithm>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <vector>

using Kernel = CGAL::Simple_cartesian<double>;
using Sphere = std::pair<Kernel::Point_3, double>;

template <typename Algorithm>
double solve(const std::vector<Sphere>& spheres, std::vector<double>& radii) {
    using Traits = CGAL::Min_sphere_of_spheres_d_traits_3<Kernel, double, CGAL::Tag_true, Algorithm>;
    const std::size_t n = spheres.size() / radii.size();
    const auto start = std::chrono::steady_clock::now();
    for (std::size_t set = 0; set < radii.size(); ++set) {
        const auto first = spheres.begin() + set * n;
        radii[set] = CGAL::Min_sphere_of_spheres_d<Traits>(first, first + n).radius();
    }
    return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

int main(int, char** arguments) {
    std::vector<double> radii(std::atol(arguments[1]));
    std::vector<Sphere> spheres;
    for (double row[4]; std::fread(row, sizeof row, 1, stdin);)
        spheres.emplace_back(Kernel::Point_3(row[0], row[1], row[2]), row[3]);

    double least = solve<CGAL::LP_algorithm>(spheres, radii);
    for (int run = 0; run < 30; ++run) {
        least = std::min(least, solve<CGAL::LP_algorithm>(spheres, radii));
        least = std::min(least, solve<CGAL::Farthest_first_heuristic>(spheres, radii));
    }
    std::printf("%.9f\n", least);
    for (double radius : radii) std::printf("%.17g\n", radius);
}
