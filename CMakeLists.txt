# SPDX-License-Identifier: GPL-3.0-or-later
cmake_minimum_required(VERSION 3.18)
project(gr-ofdmsync NONE)

# The module is pure Python, so it needs no compiler and no GNU Radio headers: only the Python that has GNU Radio.
# GNU Radio's own CMake package needs both. Ask for it to have its Python used, as other out-of-tree modules do.
option(USE_GNURADIO_CMAKE "Take the Python from GNU Radio's CMake package" OFF)
if(USE_GNURADIO_CMAKE)
    enable_language(C CXX)
    find_package(Gnuradio "3.10" REQUIRED)
    include(GrPython)
endif()
if(NOT PYTHON_EXECUTABLE)
    string(REPLACE ":" ";" folders "/usr/bin:$ENV{PATH}")
    foreach(folder IN LISTS folders)
        execute_process(COMMAND ${folder}/python3 -c "from gnuradio import gr" RESULT_VARIABLE failed ERROR_QUIET)
        if(NOT failed)
            set(PYTHON_EXECUTABLE ${folder}/python3 CACHE FILEPATH "The Python that has GNU Radio")
            break()
        endif()
    endforeach()
endif()
if(NOT PYTHON_EXECUTABLE)
    message(FATAL_ERROR "No python3 can import GNU Radio: install gnuradio, or give -DPYTHON_EXECUTABLE=PATH")
endif()
foreach(module gnuradio.gr numba scipy)
    execute_process(COMMAND ${PYTHON_EXECUTABLE} -c "import ${module}" RESULT_VARIABLE failed ERROR_QUIET)
    if(failed)
        message(FATAL_ERROR "${PYTHON_EXECUTABLE} cannot import ${module}: install gnuradio, python3-numba and python3-scipy")
    endif()
endforeach()

if(NOT GR_PYTHON_DIR)
    execute_process(
        COMMAND ${PYTHON_EXECUTABLE} ${PROJECT_SOURCE_DIR}/cmake/python_dir.py ${CMAKE_INSTALL_PREFIX}
        OUTPUT_VARIABLE GR_PYTHON_DIR OUTPUT_STRIP_TRAILING_WHITESPACE)
endif()
get_filename_component(python_dir ${GR_PYTHON_DIR} ABSOLUTE BASE_DIR ${CMAKE_INSTALL_PREFIX})
message(STATUS "gr-ofdmsync will be installed in ${python_dir} for ${PYTHON_EXECUTABLE}")

configure_file(cmake/gr-ofdmsync.in gr-ofdmsync @ONLY)
install(PROGRAMS ${PROJECT_BINARY_DIR}/gr-ofdmsync DESTINATION bin)
install(DIRECTORY python/ofdmsync DESTINATION ${GR_PYTHON_DIR}/gnuradio PATTERN __pycache__ EXCLUDE)
install(DIRECTORY grc/ DESTINATION share/gnuradio/grc/blocks FILES_MATCHING PATTERN *.yml)
install(DIRECTORY examples/ DESTINATION share/gnuradio/examples/ofdmsync FILES_MATCHING PATTERN *.grc PATTERN *.yaml)

configure_file(cmake/uninstall.cmake.in uninstall.cmake @ONLY)
add_custom_target(uninstall COMMAND ${CMAKE_COMMAND} -P ${PROJECT_BINARY_DIR}/uninstall.cmake)

# ctest runs the sources, before any install, with nothing but what the blocks need.
enable_testing()
file(MAKE_DIRECTORY ${PROJECT_BINARY_DIR}/test_modules/gnuradio)
file(CREATE_LINK ${PROJECT_SOURCE_DIR}/python/ofdmsync ${PROJECT_BINARY_DIR}/test_modules/gnuradio/ofdmsync SYMBOLIC)
file(GLOB qa_files ${PROJECT_SOURCE_DIR}/tests/qa/qa_*.py)
foreach(path IN LISTS qa_files)
    get_filename_component(name ${path} NAME_WE)
    add_test(NAME ${name} COMMAND ${PYTHON_EXECUTABLE} -B ${path})
    set_tests_properties(${name} PROPERTIES
        ENVIRONMENT "PYTHONPATH=${PROJECT_BINARY_DIR}/test_modules:$ENV{PYTHONPATH}" TIMEOUT 600)
endforeach()
